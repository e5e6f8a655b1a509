include:
  - local: %{pipeline_file}
