"""What any filter needs to learn unknown parameters beside the state."""
