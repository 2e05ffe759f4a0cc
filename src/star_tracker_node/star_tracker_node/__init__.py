"""What every node stands on: parameters, diagnostics, queues and message conversion."""
