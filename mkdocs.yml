site_name: hgcore
use_directory_urls: false
theme: { name: readthedocs, highlightjs: false }
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            members_order: source
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - Tutorials: [posterior.md, dynamics.md, spectra.md, problems.md, pennylane.md, cirq.md, resources.md]
  - Reference: [problem-file.md, command.md, saved-results.md, operators.md, encodings.md, algorithms.md, errors.md, limits.md, api.md]
  - Background: [paper.md, departures.md, performance.md, backends.md, architecture.md, internals.md]
