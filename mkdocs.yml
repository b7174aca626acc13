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
      - guides/tables.md
      - guides/library.md
      - guides/results.md
      - guides/panels.md
      - guides/embeddings.md
      - guides/sites.md
      - guides/command.md
      - guides/report.md
      - guides/streams.md
      - guides/state.md
      - guides/labels.md
      - guides/kafka.md
      - guides/flink.md
      - guides/dataflow.md
      - guides/beam.md
      - guides/unions.md
      - guides/yaml.md
      - guides/operations.md
  - Reference:
      - reference/questions.md
      - reference/windows.md
      - reference/options.md
      - reference/api.md
      - reference/input.md
      - reference/files.md
      - reference/messages.md
      - reference/output.md
      - reference/limits.md
  - Explanation:
      - explanation/bounds.md
      - explanation/algorithm.md
      - explanation/formats.md
      - explanation/benchmarks.md
      - explanation/experiments.md
  - contributing.md
