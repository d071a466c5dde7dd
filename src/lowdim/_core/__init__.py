"""What every other package stands on. Nothing here is public."""
