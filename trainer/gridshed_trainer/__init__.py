"""The offline trainer: from a grid case to one model per bus."""
