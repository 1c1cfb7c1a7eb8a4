"""From readings to the network's inputs. The shipped weights, and saved fits, rely on every number here."""
