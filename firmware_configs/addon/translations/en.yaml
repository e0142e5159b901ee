configuration:
  page_token:
    name: Token for the page
    description: The password of Earmark's page. Choose one of at least 16 characters.
  input:
    name: Input
    description: >-
      Leave it empty for the microphone that is chosen under Audio, or give a camera's address, as in
      rtsp://user:password@192.168.1.20/stream.
  classes:
    name: Sounds
    description: The sounds to listen for. With none chosen, Earmark listens for those of a home.
  notice_url:
    name: Address for urgent notices
    description: Where a notice of an urgent sound goes, as in https://ntfy.sh/YOUR-SECRET-TOPIC.
  pause_switch:
    name: Pause switch
    description: >-
      Adds a switch that pauses listening. Any login of the broker that may publish can use it.
  calibration_db:
    name: Calibration
    description: The sound pressure level in dB that gives a full-scale sine. The page measures it.
  device_id:
    name: Device id
    description: The device's name, of letters, digits, _ and -. A new id makes a new device.
  broker_url:
    name: Broker's address
    description: For a broker other than the Mosquitto add-on, as in mqtt://192.168.1.10.
  broker_username:
    name: Broker's user name
    description: Without one, Earmark gets its login for the Mosquitto add-on from Home Assistant.
  broker_password:
    name: Broker's password
    description: The password of that user name.
network:
  8751/tcp: Earmark's page, which asks for the token. Leave it empty to close the page.
