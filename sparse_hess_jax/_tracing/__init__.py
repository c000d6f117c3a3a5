"""The only reader of jaxprs."""
