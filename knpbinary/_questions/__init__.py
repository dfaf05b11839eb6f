"""What results are asked: effects, predictions, values in money, and checks."""
