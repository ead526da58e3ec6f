"""What a run can tell of its detector and its model, without truth."""
