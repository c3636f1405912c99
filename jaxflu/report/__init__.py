"""One HTML page that tells a reader the question, the answer and the evidence."""
