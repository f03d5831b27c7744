"""The time scheme's bookkeeping, which every discretisation in space shares."""
