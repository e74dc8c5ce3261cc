"""What engines are handed: immutable equations, objectives and policies, with no user's text left in them."""
