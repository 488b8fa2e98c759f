"""Moving tensors between ranks. Nothing here knows what they mean."""
