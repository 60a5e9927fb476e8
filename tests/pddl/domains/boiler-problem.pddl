(define (problem morning) (:domain boiler)
  (:init (= (water) 6) (= (fed) 0))
  (:goal (steam))
  (:metric minimize (fed)))
