"""All that is known of older model files and ``state_dict``s."""
