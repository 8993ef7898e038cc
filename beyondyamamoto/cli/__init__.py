"""The command: flags, the batch and its ledger, and progress. No physics, readers or planning."""
