"""Reading and writing the files that users hand to the agent and the trainer."""
