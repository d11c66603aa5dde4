site_name: nvjax
site_description: Sparse ordering policies for the feature-based newsvendor, in JAX
theme:
  name: mkdocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, admonition]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_", "!^(run|run_each|require_support|select|grow|improve)$"]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - Home: index.md
  - Planners:
      - tutorial-planner.md
      - daily-routine.md
      - command-line.md
      - files.md
      - sales.md
      - unusual-sales.md
      - features.md
      - columns.md
      - many-series.md
      - lead-time.md
      - policy-file.md
  - Python:
      - tutorial-researcher.md
      - python.md
      - solvers.md
      - sources.md
      - exact.md
      - exact-mip.md
      - sweeps.md
      - tracing.md
      - large-problems.md
      - gradients.md
      - favorita.md
      - api.md
  - Evidence:
      - benchmarks.md
      - paper.md
      - derivations.md
  - architecture.md
