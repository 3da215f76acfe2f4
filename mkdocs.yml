site_name: signsvrg
site_description: Sign-based and variance-reduced training for PyTorch and Lightning
use_directory_urls: false  # so that the site also opens from a folder
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # nothing is loaded from the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

hooks: [scripts/docs_site.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members: []
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub does

nav:
  - Home: index.md
  - Tutorials:
      - Fit a linear probe: linear-probe.md
      - Your first comparison: first-comparison.md
      - SignSVRG in your own model: own-model.md
      - Two machines: two-machines.md
  - How to:
      - Benchmark a finite sum: finite-sums.md
      - Fine-tune with transformers: transformers.md
      - Sweep and tune: sweeps.md
      - Make tables and figures: report.md
      - See the variance reduction: diagnosis.md
      - Write a new method: new-methods.md
      - Bring your own optimizer, model or data: bring-your-own.md
      - Run CIFAR at full accuracy: cifar.md
      - Run on a cluster: clusters.md
      - Shard a large model: sharding.md
  - Explanations:
      - The algorithm: algorithm.md
      - The solver: solver.md
      - EigenSign: eigensign.md
      - Theory: theory.md
      - Distributed training: distributed.md
      - One or two bits: onebit.md
      - Local steps: local-steps.md
  - Results:
      - Benchmarks: benchmarks.md
      - Benchmarks on slow links: link-benchmarks.md
      - Performance: performance.md
      - The paper's claims: theory/claims.md
      - Repeat the studies: studies.md
  - Reference:
      - API: api.md
      - Configuration: configuration.md
      - Data: data.md
      - Run folders: runs.md
      - What the callback works with: compatibility.md
      - Traffic: traffic.md
      - Glossary: glossary.md
      - Changelog: CHANGELOG.md
  - Development:
      - Contributing: CONTRIBUTING.md
      - Architecture: architecture.md
