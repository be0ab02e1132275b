"""The dataset of a large grid, which holds for each bus only the events that it can see."""
