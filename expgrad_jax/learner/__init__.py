"""The learner for tables: the reader of files, the model, and the command."""
