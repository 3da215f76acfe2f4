defaults: [base, _self_]

name: imagefolder
epochs: 6
