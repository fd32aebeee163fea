"""Text, workbooks and Parquet as tables of cells, before it is known what those mean."""
