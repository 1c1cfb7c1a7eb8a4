"""Life tests: checks of stress laws, optimal test plans, shelf life and TM-21."""
