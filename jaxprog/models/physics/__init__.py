"""Physics-of-failure models and stress laws, and models that a user gives as a differential equation."""
