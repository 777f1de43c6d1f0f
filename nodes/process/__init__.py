"""The node, its workers, and the TLS between them and the server."""
