"""One module for each subcommand: its options, its report and its figure."""
