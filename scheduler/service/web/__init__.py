"""The server's API, its pages, and who may use them."""
