# A server with nodes on one machine. This file has not been run. To start it with two nodes, in this folder:
#   SEARCHES=/path/to/results docker compose up --build --scale node=2
# The server sees that folder as /data. The dashboard is at https://localhost:8765, and this prints its token:
#   SEARCHES=/path/to/results docker compose exec server cat /workspace/token
# Browsers warn of the server's certificate until you import /workspace/tls/ca.pem as an authority.
x-percogrid: &percogrid
  build: { context: ../.., dockerfile: deploy/container/Dockerfile }
  init: true
  restart: unless-stopped
  volumes:
    - workspace:/workspace
    - ${SEARCHES:?set it to the folder of search results}:/data:ro

services:
  server:
    <<: *percogrid
    hostname: server
    command: serve --workspace /workspace --data-root /data --host 0.0.0.0
    ports: ["127.0.0.1:8765:8765"]
  node:
    <<: *percogrid
    command: node --workspace /workspace --workers 2 --memory-limit 2GiB
    stop_grace_period: 10m

volumes:
  workspace:
