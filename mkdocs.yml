site_name: jaxtrunc
site_description: Exact, differentiable truncated distributions for JAX
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.superfences, tables, {toc: {permalink: true}}]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_", "!^tree_"]
            docstring_options: {warn_missing_types: false}
nav:
  - Quick start: index.md
  - Families: families.md
  - Guides:
      - Simulation studies: studies.md
      - Censoring: censoring.md
      - What is recorded: records.md
      - Multivariate laws: multivariate.md
      - Multivariate methods: multivariate-methods.md
      - Mixtures and unions: mixtures.md
      - Expectations and divergences: expectations.md
      - Fitting with standard errors: fitting.md
      - Gradients: gradients.md
      - Shifting, transforming and composing: any-law.md
      - Your own density: own-density.md
      - NumPyro: numpyro.md
      - What compiles, and when: compilation.md
      - Devices: devices.md
      - Diagnostics and notebooks: diagnostics.md
      - Coming from…: coming-from.md
  - Reference:
      - How it works: how-it-works.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Limits: limits.md
      - API: api.md
  - Contributors:
      - Contributing: contributing.md
      - GPU counts: gpu-counts.md
