"""Laws of wear and of stress from the physics of failure, and models that a user gives as a rate."""
