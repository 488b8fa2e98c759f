"""Labels, descriptions, pictures and the page, written against the protocol in protocol.py."""
