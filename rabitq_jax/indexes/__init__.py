"""The indexes, and what they share: ids, updates, filters and tuning."""
