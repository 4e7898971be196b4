"""What is made from winds, each with its error. It reads only results, as Datasets."""
