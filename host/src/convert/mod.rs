//! File conversion among CSV, JSON, JSON Lines and Parquet.
