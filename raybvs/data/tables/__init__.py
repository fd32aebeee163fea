"""Read text, workbooks and Parquet as tables of cells, whatever those cells mean."""
