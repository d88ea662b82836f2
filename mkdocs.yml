site_name: torchdisc
site_dir: build/site
strict: true
use_directory_urls: false # So that the site also opens from disk.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]

nav:
  - index.md
  - Guides:
      - guides/survey.md
      - guides/series.md
      - guides/cycle.md
      - guides/oscillation.md
      - guides/rate-laws.md
      - guides/botorch.md
      - guides/criterion.md
      - guides/policy.md
      - guides/sources.md
  - Methods:
      - choosing.md
      - unknown.md
      - maps.md
      - long-series.md
      - equations.md
      - responses.md
      - bench.md
      - fitting.md
      - field-data.md
      - criteria.md
      - methods.md
      - paper.md
  - Running:
      - commands.md
      - study-file.md
      - tables.md
      - devices.md
      - cluster.md
      - performance.md
  - Reference:
      - reference/index.md
      - reference/models.md
      - reference/designs.md
      - reference/hit-rates.md
      - reference/data.md
      - reference/criteria.md
      - reference/measures.md
      - reference/problems.md
      - reference/plots.md
      - reference/running.md
  - development.md
