"""From a function to its Taylor polynomial. The only folder that knows about jaxprs."""
