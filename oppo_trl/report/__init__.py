"""Credit records, the page that shows them, and the oracle check. Importing this loads no heavy library."""

from .page import Page, run_page

__all__ = ["Page", "run_page"]
