{{ header }}

(define (problem {{ title }})
  (:domain reconfiguration)

  (:objects
{% if phases %}
    {{ phases | join(" ") | wordwrap(90, false, "\n    ", false) }} - phase
{% endif %}
{% for control in controls if control.levels %}
    {{ control.levels | join(" ") | wordwrap(90, false, "\n    ", false) }} - level
{% endfor %}
  )

  (:init
    (nominal_status) (in_progress)
    (= (elapsed) 0) (= (horizon) {{ mission.horizon | number }}) (= (tolerance) {{ mission.tolerance | number }})
    (= (deviation) 0) (= (lost) 0) (= (switches) 0)

    ; Controls. One that is fixed, or stuck throughout, has only a setting.
{% for c in controls %}
    (= (setting {{ c.name }}) {{ c.start | number }})
{% if c.interval %}
      (adjustable {{ c.name }}) (= (interval {{ c.name }}) {{ c.interval | number }}) (= (lowest {{ c.name }}) {{ c.low | number }}) (= (highest {{ c.name }}) {{ c.high | number }})
{% endif %}
{% for level, value in c.levels.items() %}
      (level_of {{ level }} {{ c.name }}) (= (level_value {{ level }}) {{ value | number }})
{% endfor %}
{% endfor %}

    ; Demands and reserves
{% for sensor, demand in demands.items() %}
    (delivery {{ sensor }}) (= (demand {{ sensor }}) {{ demand | number }})
{% endfor %}
{% for tank, (reserve, supplies) in tanks.items() %}
    (= (reserve {{ tank }}) {{ reserve | number }}) (= (drawn {{ tank }}) 0){% for supply in supplies %} (draws_on {{ supply }} {{ tank }}){% endfor %}

{% endfor %}

    ; These stand until time first passes, so that a plan may act before the bands are judged.
{% for sensor, value in readings.items() %}
    (= (reading {{ sensor }}) {{ value | number }})
{% endfor %}

    ; Faults
{% for fault, magnitude in faults.items() %}
    (= (magnitude {{ fault }}) {{ magnitude | number }})
{% endfor %}
{% for name, (fault, phase) in phases.items() %}
    (phase_of {{ name }} {{ fault }})
      (= (begins {{ name }}) {{ phase.begins | number }}) (= (ends {{ name }}) {{ phase.ends | number }})
      (= (first_magnitude {{ name }}) {{ phase.magnitude | number }})
      (= (growth {{ name }}) {{ phase.growth | number }}) (= (compounding {{ name }}) {{ phase.compounding | number }})
{% endfor %}
  )

  (:goal (and (nominal_status) (not (in_progress))))

  ; The resilience, less a little for each action
  (:metric maximize
    (- 1 (+ (* {{ mission.weights[0] | number }} (/ (deviation) (* (horizon) {{ mission.demands.sum() | number }})))
            (* {{ mission.weights[1] | number }} (/ (lost) {{ mission.reserves.sum() | number }}))
            (* {{ action_cost | number }} (switches))))))
