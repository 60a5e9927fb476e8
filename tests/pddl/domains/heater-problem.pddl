(define (problem tea) (:domain heater)
  (:init (= (temp) 20) (= (energy) 0) (at 2.5 (powered)))
  (:goal (and (poured) (not (scorched))))
  (:metric minimize (energy)))
