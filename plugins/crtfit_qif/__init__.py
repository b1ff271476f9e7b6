crtfit_contract = 1
