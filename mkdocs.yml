site_name: beam-fkc
site_dir: build/manual
use_directory_urls: false # so that the pages open from a folder, with no server
exclude_docs: "*.py"

theme:
  name: readthedocs
  highlightjs: false # It would load from elsewhere.
  navigation_depth: 2

hooks: [docs/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            extensions: [docs/docstrings.py]
            heading_level: 3
            docstring_options: { warnings: false }
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/panel.md
      - guides/embeddings.md
      - guides/sites.md
      - guides/kafka.md
      - guides/flink.md
      - guides/dataflow.md
      - guides/sizing.md
      - guides/operations.md
      - guides/upgrading.md
  - Reference:
      - reference/options.md
      - reference/questions.md
      - reference/api.md
      - reference/command.md
      - reference/config.md
      - reference/tables.md
      - reference/library.md
      - reference/transform.md
      - reference/yaml.md
      - reference/shards.md
      - reference/input.md
      - reference/files.md
      - reference/text.md
      - reference/output.md
      - reference/report.md
      - reference/streams.md
      - reference/state.md
      - reference/kafka.md
      - reference/registry.md
      - reference/limits.md
  - Explanation:
      - explanation/bounds.md
      - explanation/algorithm.md
      - explanation/formats.md
      - explanation/benchmarks.md
      - explanation/experiments.md
  - contributing.md
