# make-addon.sh makes the add-on from this folder and the source. The Supervisor then builds it.
name: Earmark
version: "0.2.0"
slug: earmark
description: Hears smoke alarms, doorbells, breaking glass and other sounds, and tells Home Assistant.
arch: [aarch64, amd64]
init: false # the image has its own
timeout: 30
# A copy of a database that is being written may not open.
backup: cold
audio: true
services: ["mqtt:want"]
map:
  - type: app_config
environment:
  EARMARK_MODELS_DIR: /config/models
ports:
  8751/tcp: 8751
webui: http://[HOST]:[PORT:8751]/
options:
  page_token: null
  input: ""
  classes: []
  notice_url: ""
  pause_switch: false
schema:
  page_token: password(16,200)
  input: str(,4096)
  classes:
    - list(smoke_alarm|alarm|glass_break|scream|siren|doorbell|knock|baby_cry|dog|cat|cough|water|speech|music|horn|gunshot|chainsaw|bird|frog|insect)
  notice_url: str(,4096)
  pause_switch: bool
  calibration_db: float(40,220)?
  device_id: match(^[A-Za-z0-9_-]{0,64}$)?
  broker_url: str(,4096)?
  broker_username: str(,4096)?
  broker_password: password?
