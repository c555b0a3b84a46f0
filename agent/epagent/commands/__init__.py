"""What an operator can ask for, by whatever way it arrives. Synchronous."""
