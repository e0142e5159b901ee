blueprint:
  name: Flash the lights and notify phones on a sound
  description: >-
    When Earmark hears one of the chosen sounds, this notifies your phones, flashes your lights,
    and then puts the lights back as they were.
  domain: automation
  homeassistant:
    min_version: 2025.3.0
  input:
    listeners:
      name: Where to listen
      description: The Sound entity of each Earmark device or input.
      selector:
        entity:
          multiple: true
          filter: {domain: event, integration: mqtt}
    sounds:
      name: Sounds
      description: You can also type any other class, such as Tawny Owl.
      default: [smoke_alarm]
      selector:
        select:
          multiple: true
          custom_value: true
          options: [smoke_alarm, alarm, glass_break, scream, siren, doorbell, knock, baby_cry, dog,
                    cat, cough, water]
    lights:
      name: Lights
      default: []
      selector:
        entity:
          multiple: true
          filter: {domain: light}
    flashes:
      name: Flashes
      description: Each takes a second.
      default: 10
      selector:
        number: {min: 1, max: 60}
    phones:
      name: Phones
      default: []
      selector:
        device:
          multiple: true
          filter: {integration: mobile_app}
    is_critical:
      name: Break through silence
      description: The phone sounds even if it is muted.
      default: true
      selector:
        boolean:

# A notice never waits for the lights of an earlier sound.
mode: parallel
max: 100

triggers:
  - trigger: state
    entity_id: !input listeners
  # Home Assistant may hear of a sound before it has started its automations.
  - trigger: homeassistant
    event: start

variables:
  listeners: !input listeners
  sounds: !input sounds
  lights: !input lights
  phones: !input phones
  phone_names: "{{ phones | map('device_attr', 'name') | select | list }}"
  is_critical: !input is_critical
  # An entity that comes back shows its last sound again, which is no news. At the start, an
  # entity has fired in this run if it last changed at the time that its state gives.
  heard: >-
    {% set found = namespace(sounds=[]) %}
    {% set wanted = sounds | map('lower') | map('replace', '_', ' ') | list %}
    {% set old, new = trigger.from_state | default(none), trigger.to_state | default(none) %}
    {% if trigger.platform == 'homeassistant' %}
      {% for entity in expand(listeners)
         if (as_timestamp(entity.state, 0) - as_timestamp(entity.last_changed)) | abs < 1 %}
        {% for sound in entity.attributes.get('sounding', []) %}
          {% set found.sounds = found.sounds + [[sound.label, entity]] %}
        {% endfor %}
      {% endfor %}
    {% elif old and new and old.state != 'unavailable' and 'id' in new.attributes
       and new.attributes.id != old.attributes.get('id') %}
      {% set found.sounds = [[new.attributes.label, new]] %}
    {% endif %}
    {% set chosen = namespace(sounds=[]) %}
    {% for label, entity in found.sounds if label | lower | replace('_', ' ') in wanted %}
      {% set id = entity.entity_id %}
      {% set place = area_name(id) or device_attr(id, 'name_by_user') or device_attr(id, 'name') %}
      {% set chosen.sounds = chosen.sounds + [{
        'what': label[:1] | upper ~ label[1:] | replace('_', ' '),
        'where': [place, entity.attributes.get('input')] | select | join(', ')}] %}
    {% endfor %}
    {{ chosen.sounds }}

conditions: "{{ heard | count > 0 }}"

actions:
  - parallel:
      # A phone that takes no notifications raises an error that continue_on_error does not catch.
      # So each of six phones has a branch of its own.
      - alias: Notify the first phone
        repeat:
          for_each: "{{ phone_names[0::6] }}"
          sequence: &notify
            - action: "notify.{{ ('mobile_app_' ~ repeat.item) | slugify }}"
              continue_on_error: true
              data:
                title: "{{ heard | map(attribute='what') | unique | join(', ') }}"
                message: >-
                  Heard at {{ now().strftime('%H:%M') }}:
                  {{ heard | map(attribute='where') | unique | join('; ') }}
                # Android reads ttl, priority and channel, and iOS reads push.
                data: >-
                  {{ {'ttl': 0, 'priority': 'high', 'channel': 'alarm_stream',
                      'push': {'interruption-level': 'critical',
                               'sound': {'name': 'default', 'critical': 1, 'volume': 1.0}}}
                     if is_critical else {'ttl': 0, 'priority': 'high'} }}
      - repeat: {for_each: "{{ phone_names[1::6] }}", sequence: *notify}
      - repeat: {for_each: "{{ phone_names[2::6] }}", sequence: *notify}
      - repeat: {for_each: "{{ phone_names[3::6] }}", sequence: *notify}
      - repeat: {for_each: "{{ phone_names[4::6] }}", sequence: *notify}
      - repeat: {for_each: "{{ phone_names[5::6] }}", sequence: *notify}

      - alias: Flash the lights
        sequence:
          - variables:
              # A group's members may each be in another state.
              lamps: >-
                {{ expand(lights) | selectattr('state', 'in', ['on', 'off'])
                   | map(attribute='entity_id') | list }}
              snapshot: "earmark_lights_{{ context.id | lower }}"
          - condition: "{{ lamps | count > 0 }}"
          # A snapshot exists while any run of any such automation has the lights. An old one is
          # from a run that was stopped.
          - alias: Wait for the lights
            repeat:
              while: >-
                {{ states.scene | selectattr('object_id', 'match', 'earmark_lights_')
                   | selectattr('last_changed', 'gt', now() - timedelta(seconds=120))
                   | list | count > 0 }}
              sequence:
                - delay: 0.5
          - action: scene.create
            data: {scene_id: "{{ snapshot }}", snapshot_entities: "{{ lamps }}"}
          # Runs that came at the same moment take their snapshots before any light changes.
          - delay: 0.3
          - action: light.turn_on
            continue_on_error: true
            target: {entity_id: "{{ lamps }}"}
          - delay: 1
          # A light shows the brightness that it remembers only while it is on.
          - action: scene.create
            data: {scene_id: "{{ snapshot }}_lit", snapshot_entities: "{{ lamps }}"}
          - delay: 0.3
          - repeat:
              count: !input flashes
              sequence:
                - action: light.turn_off
                  continue_on_error: true
                  target: {entity_id: "{{ lamps }}"}
                  data: {transition: 0}
                - delay: 0.5
                - action: light.turn_on
                  continue_on_error: true
                  target: {entity_id: "{{ lamps }}"}
                  data: {brightness_pct: 100, transition: 0}
                - delay: 0.5
          # Each wait lets the lights report their state, which a scene compares with its own.
          - repeat:
              for_each: ["scene.{{ snapshot }}_lit", "scene.{{ snapshot }}"]
              sequence:
                - delay: 1
                - action: scene.turn_on
                  continue_on_error: true
                  target: {entity_id: "{{ repeat.item }}"}
          - delay: 2
          - action: scene.delete
            target:
              entity_id: ["scene.{{ snapshot }}_lit", "scene.{{ snapshot }}"]
