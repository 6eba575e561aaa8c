"""Heat and scalar transport."""
