"""One file a command, each reading as its recipe. Start here."""
