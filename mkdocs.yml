site_name: ocp-stream
site_description: Honest error bars for any stream of forecasts
use_directory_urls: false  # So that the pages also open from a folder, without a server.
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: /source/
watch: [README.md, CHANGELOG.md, ocp_stream]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another host.
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - concepts.md
      - CHANGELOG.md
  - Inputs and outputs: [records.md, columns.md, files.md, kafka.md, messages.md, Late outcomes: late-outcomes.md]
  - Guides: [Data frames: frames.md, A day-ahead forecaster: day-ahead.md, judging.md, quantiles.md, features.md, metrics.md, hierarchies.md]
  - Python: [library.md, prediction-sets.md, api.md]
  - Running a service: [operating.md, alarms.md, runbook.md, guarantees.md, performance.md]
  - Methods: [methods.md, proofs.md]
  - Contributing: [architecture.md, development.md]
