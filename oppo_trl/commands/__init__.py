"""One module per `oppo-trl` command, each with a `main(argv)`."""
