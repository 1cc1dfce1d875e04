"""From a member's checked input to its compiled call."""
