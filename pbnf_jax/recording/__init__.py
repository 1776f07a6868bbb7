"""From a function to a graph of steps. The only folder that knows about jaxprs."""
