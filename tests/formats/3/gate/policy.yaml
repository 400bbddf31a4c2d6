version: 1
groups: {writers: [ci, eve]}
rules:
  - id: write
    allow: {actors: {group: writers}, actions: [read, change]}
