"""What `validate` checks, one kind of fault a file."""
