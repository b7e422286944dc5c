site_name: safe-shield
site_description: A safety filter for reinforcement learning, learned from data
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Which shield you get: shields.md
  - Guides:
      - Wrapping an agent: wrapping.md
      - Robots, costs, and no log: critic.md
      - When things go wrong: alarm.md
      - Logs: logs.md
      - Sensors: sensors.md
      - Obstacles and other limits: limits.md
      - C export: export.md
      - Envs: envs.md
      - Troubleshooting: troubleshooting.md
  - How it works:
      - The promise: promise.md
      - The plan shield: plan.md
      - Nonlinear plants: nonlinear.md
      - The paper: paper.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
  - Reference:
      - API: api.md
      - File formats: formats.md
      - Glossary: glossary.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_unknown_params: false, warn_missing_types: false, returns_named_value: false }
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
