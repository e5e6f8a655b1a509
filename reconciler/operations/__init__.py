"""What the commands and the pipelines do: each operation joins the layers below it."""
