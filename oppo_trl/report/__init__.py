"""Credit records, the page that shows them, and the oracle check."""
