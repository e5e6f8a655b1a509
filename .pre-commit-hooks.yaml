- id: keyctl-validate
  name: keyctl validate
  description: Check keyctl manifests. Needs no network and no credentials.
  entry: clickhouse-keyctl validate
  language: python
  files: (^|/)keys\.ya?ml$
