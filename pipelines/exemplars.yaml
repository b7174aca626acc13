# Fair exemplars of texts, by their embeddings, as a table:
#
#     python -m apache_beam.yaml.main --yaml_pipeline_file pipelines/exemplars.yaml

pipeline:
  transforms:
    - type: ReadFromAvro
      name: Names
      config:
        path: pipelines/airport-names.avro

    - type: FairCenters
      input: Names
      config:
        features: embedding
        metric: angular
        group: zone
        id: faa
        keep: [name]
        k_per_window: 14
        cluster_sizes: true
        vectors: false
        window: all
        error_handling:
          output: errors

    - type: WriteToParquet
      name: WriteCenters
      input: FairCenters
      config:
        path: centers.parquet

    - type: WriteToParquet
      name: WriteErrors
      input: FairCenters.errors
      config:
        path: errors.parquet

providers:
  - type: python
    config: {}
    transforms:
      FairCenters: beam_fkc.yaml.FairCenters

options:
  runner: FnApiRunner
