"""What results say of a telescope: accuracy, rates, sensitivities and responses."""
